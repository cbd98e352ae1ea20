"""Live mode: the bus, the journal, and the processes that run a site on the wall clock."""
