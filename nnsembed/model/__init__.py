"""What an index learns of its data's shape: an embedding, hash functions and decision trees."""
