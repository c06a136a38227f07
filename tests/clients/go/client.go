// Prints who the Go v2 SDK's default chain says we are.
// With --each-line, one client makes a call for every line on stdin.
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"log"
	"os"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/sts"
)

// report prints the identity or the error, and says whether the call worked.
func report(client *sts.Client) bool {
	identity, err := client.GetCallerIdentity(context.Background(), nil)
	var answer map[string]string
	if err != nil {
		answer = map[string]string{"Error": err.Error()}
	} else {
		answer = map[string]string{
			"Arn":     *identity.Arn,
			"Account": *identity.Account,
			"UserId":  *identity.UserId,
		}
	}
	if err := json.NewEncoder(os.Stdout).Encode(answer); err != nil {
		log.Fatal(err)
	}
	return err == nil
}

func main() {
	// This release of the SDK predates the endpoint variables.
	endpoint := os.Getenv("AWS_ENDPOINT_URL_STS")
	if endpoint == "" {
		log.Fatal("AWS_ENDPOINT_URL_STS must name a test server")
	}
	// The clients that the SDK makes for itself, to assume a role, use this too.
	resolver := aws.EndpointResolverWithOptionsFunc(func(_, region string, _ ...interface{}) (aws.Endpoint, error) {
		return aws.Endpoint{URL: endpoint, SigningRegion: region}, nil
	})
	settings, err := config.LoadDefaultConfig(context.Background(), config.WithEndpointResolverWithOptions(resolver))
	if err != nil {
		log.Fatal(err)
	}
	if settings.Region == "" {
		settings.Region = "us-east-1"
	}
	client := sts.NewFromConfig(settings)

	if len(os.Args) > 1 && os.Args[1] == "--each-line" {
		for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
			report(client)
		}
	} else if !report(client) {
		os.Exit(1)
	}
}
