"""Steps that keep their autograd graph."""
