"""Running a user's model: its sites, their layout, values put in at them, and checks of its observations."""
