"""Names that outlive their content: IPNS records and catalogue entries."""
