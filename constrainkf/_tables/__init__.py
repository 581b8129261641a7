"""The one reader of runs: tables, panels of several series, and inputs for each step."""
