"""IEEE C37.118 synchrophasors, 2005 and 2011, over TCP and UDP."""
