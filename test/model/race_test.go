//go:build race

package model

const steps = 40
