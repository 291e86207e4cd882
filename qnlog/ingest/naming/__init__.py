"""What each job is called, with its ids and literals left out, and the time that each name takes."""
