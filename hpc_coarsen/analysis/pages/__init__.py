"""The pages and movies that the commands write."""
