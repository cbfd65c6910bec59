"""What every job concludes with: patches, intervals, rivals, agreement and the test of fit."""
