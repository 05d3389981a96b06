"""Writing a DAG out as files and folders."""
