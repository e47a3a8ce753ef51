// Package style checks the habits of the source that no linter knows.
package style
