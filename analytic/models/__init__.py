"""The four kinds of model. Each is an immutable description, which the solvers and the simulators read.

queue            `Queue` and `Hop`: packets in continuous time
network          `Network`: sources that share a slotted channel under a scheduling policy
slotted_system   `SlottedSystem`: a Markov decision process that the user writes as one step
hybrid_system    `HybridSystem` and `Event`: a stochastic hybrid system that the user writes as events
base             what they share
memory           `with_memory`: a policy or discipline that keeps state during a run
"""
