"""The checks that decide an answer's status. native/common/kkt.h does the same."""
