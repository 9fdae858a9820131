"""What is made from a solution: files, pictures and derived fields."""
