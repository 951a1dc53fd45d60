"""The exact solvers of a `Queue`.

The files:

    solve            chooses the solver for a queue, or says why there is none
    finite/          finite capacity: an absorbing Markov chain that follows a tagged packet
    infinite_buffer/ one FCFS server with unlimited capacity
    pure_delay       infinitely many servers
    theorems         method "mfq": the paper's two queues as Markov fluid queues
    fluid            the stationary distribution of any Markov fluid queue
    closed_forms     formulas for the mean ages, which check the solvers
    mdp              optimal preemption as a semi-Markov decision process, solved on one grid
    optimal          `best_policy`: refines that grid, and estimates the error

"The paper" is N. Akar, O. Doğan and E. Ü. Atay, Finding the Exact Distribution of (Peak) Age of Information for Queues
of PH/PH/1/1 and M/PH/1/2 Type.
"""
