// Package layout tests clusters that grow, shrink, split, merge and heal, in
// virtual time.
package layout
