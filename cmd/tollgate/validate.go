package main

import (
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

type validateCommand struct {
	Config string `help:"The catalog." default:"tollgate.yaml"`
}

func (c *validateCommand) Run() error {
	cat, err := loadCatalog(c.Config)
	if err != nil {
		return err
	}
	fmt.Printf("%s is valid. Routes: %d, meters: %d, plans: %d.\n", c.Config, len(cat.Routes), len(cat.Meters), len(cat.Plans))
	return nil
}

// A catalogError starts each line with its file, which is what editors jump to.
type catalogError struct{ error }

func loadCatalog(path string) (*catalog.Catalog, error) {
	cat, err := catalog.Load(path)
	if err != nil {
		return nil, catalogError{err}
	}
	return cat, nil
}
