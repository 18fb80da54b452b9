"""Machine code through LLVM: write vector code, compile it, and run it on threads."""
