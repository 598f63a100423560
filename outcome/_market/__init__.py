"""The peer-to-peer market's results: schedules, trades and bills."""
