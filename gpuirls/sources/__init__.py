"""Where rows come from: frames, Arrow files and text. Every source gives chunks of named columns."""
