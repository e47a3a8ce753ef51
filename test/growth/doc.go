// Package growth checks that a transaction's cost grows no faster than its size.
package growth
