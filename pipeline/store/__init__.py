"""The run folder: records, fingerprints, results, fields and tables."""
