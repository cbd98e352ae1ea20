"""Planning for a battery that shaves peaks and sells FCR: the shaving target, and the bids."""
