"""What several plugins believe of cars, batteries, the grid and the markets. The twin has its own."""
