"""Method "chain" for queues of finite capacity: an absorbing Markov chain that follows a tagged packet.

A state of the chain is a configuration (which packets are in service and which wait, at each hop) together with the
phase of each source and of each service in progress. Read `solution` first, for the method. The other files build the
chain, in this order:

1. `shape` separates what determines the state space from the numerical parameters, and limits the chain's size.
2. `station` says how an arrival or a service completion changes one hop.
3. `configurations` does so for all hops in tandem, and lumps the states of a long buffer exactly.
4. `state_space` enumerates the reachable configurations and numbers their states.
5. `transitions` expands each change of configuration into transitions between states, by Kronecker products.
"""
