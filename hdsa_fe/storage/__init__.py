"""Full runs, requests and pieces of studies that are kept in folders."""
