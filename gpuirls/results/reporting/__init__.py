"""A fit as maketables, stargazer and marginaleffects read it. Only a library's own adapter imports that library."""
