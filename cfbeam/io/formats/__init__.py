"""One reader per file format. Each lists a file as a tree and reads a leaf only when asked."""
