"""Studies: several models over a grid of parameters, solved and simulated.

study       `study`, which joins the steps below, and the result table
definition  reading and checking the settings and the grid
runner      planning the distinct jobs, running them, and pooling their replications
jobs        one job and its outcome: what a worker runs
store       the output folder, from which a stopped study resumes
ranking     the models in order of mean age, with confidence intervals for their differences
report      the plots and tables that fill the template report.html
"""
