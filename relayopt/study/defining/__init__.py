"""What a study is: its methods, its points, its channels, and what a run stores."""
