# Nothing is set.
{}
