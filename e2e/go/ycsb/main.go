// Command ycsb is go-ycsb with its Redis driver alone, since its own command links dozens of databases.
// It takes go-ycsb's properties as NAME=VALUE, and prints go-ycsb's summary.
package main

import (
	"context"
	"log"
	"os"
	"strings"

	"github.com/magiconair/properties"
	_ "github.com/pingcap/go-ycsb/db/redis"
	"github.com/pingcap/go-ycsb/pkg/client"
	"github.com/pingcap/go-ycsb/pkg/measurement"
	_ "github.com/pingcap/go-ycsb/pkg/workload"
	"github.com/pingcap/go-ycsb/pkg/ycsb"
)

func main() {
	settings := properties.MustLoadString(strings.Join(os.Args[1:], "\n"))
	measurement.InitMeasure(settings)
	workload, err := ycsb.GetWorkloadCreator("core").Create(settings)
	if err != nil {
		log.Fatal(err)
	}
	redis, err := ycsb.GetDBCreator("redis").Create(settings)
	if err != nil {
		log.Fatal(err)
	}
	client.NewClient(settings, workload, client.DbWrapper{DB: redis}).Run(context.Background())
	measurement.Output()
}
