"""The stack: learners that score each class, and how their scores become a map."""
