"""One date of one place: what the user gave, its pixels, and what the learners see of them."""
