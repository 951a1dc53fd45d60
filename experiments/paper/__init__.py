"""`aoi reproduce`: the paper's table and figures, with verdicts on what the paper says about them.

reproduction  the command, the table `FIGURES`, and the README and manifest that it writes
setting       what the figures share: the paper's queues, the run lengths, and `PaperFigure`
verdicts      the numerical checks that every figure gets, and the rules for judging a claim
table1, fig*  each defines the `PaperFigure` of the table or figures that it is named for

To add a figure, define its `PaperFigure` in a module here, and list it in `FIGURES`.
"""
