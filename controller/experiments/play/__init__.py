"""Operating the network: a plan's block, again and again."""
