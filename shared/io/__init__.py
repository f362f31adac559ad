"""Reading what users have, and storing what the samplers draw."""
