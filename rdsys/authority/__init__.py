"""The bridge authority's files and the block lists: parsing them, distrusting them, and watching them."""

__all__: list[str] = []
