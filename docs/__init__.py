"""The manual: its pages, and the tools that run their examples and build the site."""
