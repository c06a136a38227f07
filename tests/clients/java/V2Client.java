import java.net.URI;
import java.util.Objects;
import smfs.shaded.software.amazon.awssdk.http.urlconnection.UrlConnectionHttpClient;
import smfs.shaded.software.amazon.awssdk.regions.Region;
import smfs.shaded.software.amazon.awssdk.services.sts.StsClient;

/** Prints who the Java v2 SDK's default chain says we are. Its jar has renamed the packages. */
final class V2Client {
  public static void main(String[] arguments) {
    String url =
        Objects.requireNonNull(
            System.getenv("AWS_ENDPOINT_URL_STS"), "AWS_ENDPOINT_URL_STS must name a test server");
    try (StsClient sts =
        StsClient.builder()
            .httpClientBuilder(UrlConnectionHttpClient.builder())
            .endpointOverride(URI.create(url))
            .region(Region.US_EAST_1)
            .build()) {
      System.out.println(sts.getCallerIdentity().arn());
    }
  }
}
