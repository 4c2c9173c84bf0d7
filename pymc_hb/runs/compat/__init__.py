"""What maps the runs of formats 1 to 3. Only `load` imports it. Never retune it.

It keeps its own copies of whatever those runs did not save.
"""
