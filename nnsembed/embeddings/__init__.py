"""Average-distortion embeddings: Mazur maps, their shifts, the weak reduction, measurement."""
