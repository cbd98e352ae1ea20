"""The real-time control of a battery that shaves peaks and sells FCR."""
