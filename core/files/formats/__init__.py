"""One reader for each format of matrix file, and the writer of MATLAB files."""
