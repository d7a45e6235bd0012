"""Running trackers and the compiler so that slow work delays only its own stream."""
