import com.amazonaws.client.builder.AwsClientBuilder.EndpointConfiguration;
import com.amazonaws.services.securitytoken.AWSSecurityTokenServiceClientBuilder;
import com.amazonaws.services.securitytoken.model.GetCallerIdentityRequest;
import java.util.Objects;

/** Prints who the Java v1 SDK's default chain says we are. */
final class V1Client {
  public static void main(String[] arguments) {
    // This SDK predates the endpoint variables.
    String url =
        Objects.requireNonNull(
            System.getenv("AWS_ENDPOINT_URL_STS"), "AWS_ENDPOINT_URL_STS must name a test server");
    var sts =
        AWSSecurityTokenServiceClientBuilder.standard()
            .withEndpointConfiguration(new EndpointConfiguration(url, "us-east-1"))
            .build();
    System.out.println(sts.getCallerIdentity(new GetCallerIdentityRequest()).getArn());
  }
}
