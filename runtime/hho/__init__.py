"""The Hybrid High-Order building blocks: bases, operators, numbering and the law at points."""
