"""The exact solver of an FCFS queue with one server and an infinite buffer.

solution         chooses the method, and raises the truncation level where the method has one
workload         the stationary workload under Markovian arrivals, as a fluid queue
next_delivery    the age from that workload, as an absorbing chain, if the other packets have one service distribution
laplace          the same by inverting a Laplace transform, if they have several
periodic_source  a periodic source alone: the D/PH/1 queue
"""
