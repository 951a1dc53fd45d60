"""Output analysis: from the sample path of a run or a log to estimates with 95 % confidence intervals.

Recording, in the order in which the data flow:

- `recorder` sorts an engine's output by source.
- `sawtooth` turns one source's deliveries into the cycles of its age, and sums their moments.
- `collection` stores the values for tails and quantiles in bounded memory, with `bins` as its histogram.

Estimation:

- `estimates` has `Estimate` and the method of batch means.
- `distribution` estimates the moments, tails and quantiles of one quantity, and `penalty_means` the mean of a function.
- `sample` is the result that holds these distributions, for a run or a log.

Diagnostics:

- `diagnostics` has `SamplePath`, which every check reads, and the checks that the kinds of model share.
- `rare_events` allows for long times that the model has and the run may have missed.
"""
