"""Queues without a limit on their capacity.

`buffer` solves one server, by one of these routes:

    Markovian sources             `workload`, then `next_delivery`, or `transform` for several kinds of service
    a periodic source alone       `periodic_source`
    a periodic source and others  ever larger finite buffers

Where a line of packets has to be cut (`ahead`), `confirmed` chooses the cuts. `pure_delay` solves unlimited servers.
"""
