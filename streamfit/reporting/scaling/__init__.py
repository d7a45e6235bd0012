"""The backtest of the advice on servers, for the terminal and the page."""
