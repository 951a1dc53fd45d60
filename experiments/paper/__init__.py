"""The paper's table and figures.

Each has a module with:

    CAPTION            what it shows
    CURVE              the columns of its data that tell one curve from another
    studies(effort)    the queues to run
    tabulate(results)  optional: its data, where that is not just the studies' results
    draw(data)         the picture
    claims(data)       optional: verdicts on what the paper says of it
    texts(data)        optional: further files, by their suffix
"""
