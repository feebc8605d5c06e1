"""The contract that every smooth function, penalty and linear map keeps, tested on seeded samples."""
