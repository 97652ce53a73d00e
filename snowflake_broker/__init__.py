"""Matches censored Tor users with volunteer WebRTC proxies."""
