"""An IPFS delegated router."""
