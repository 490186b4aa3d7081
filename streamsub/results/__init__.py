"""What a fit returns: summary, model file, prediction and plots."""
