"""Priority charging under a shared limit, after Actuators 2021, 10, 325."""
