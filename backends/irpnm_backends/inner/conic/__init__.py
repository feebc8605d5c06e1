"""Subproblems that can be written out, solved by Clarabel or HiGHS and then polished."""
