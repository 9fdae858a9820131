"""The discrete equations, their tangent, and Newton's method."""
